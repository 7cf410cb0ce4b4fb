"""A trial through the real RPCs."""

from fabroute.jobs.evaluation.shadow import read_decision_log
from fabroute.jobs.moments import show_time
from fabroute.jobs.trial import control
from fabroute.jobs.trial.standing import read_standing
from fabroute.server.live.trial_arms import FABROUTE, USUAL, assignment
from fabroute.server.routing.records import DAY, MINUTE, SECOND, Command, Event, Traversal
from fabroute.server.running import local_server
from fabroute.storage.connection.bounded import BoundedConnection
from fabroute.storage.reads.recent_decisions import read_pulse
from fabroute.v1 import routing_pb2 as pb
from tests.server.serving import BY_LIFT_A, DESTINATION, ORIGIN, select_request
from tests.sites import first_hours, insert, sql

START = first_hours().end
ARMS = {FABROUTE: pb.ARM_FABROUTE, USUAL: pb.ARM_USUAL}
# The dispatcher lists the long way first, so that the two arms differ.
LONG_WAY = (ORIGIN, "STK-1A", "STK-1C", "STK-1B", "STK-2B", "STK-2C", "STK-2A", DESTINATION)
OFFERED = [pb.Path(nodes=LONG_WAY), pb.Path(nodes=BY_LIFT_A)]


def ask(server, name, at, offered=OFFERED, **fields):
    return server.stub.SelectRoute(select_request(name, at, candidates=offered, **fields), timeout=30)


def route(answer):
    return tuple(answer.selected.path.nodes)


def test_replicas_agree_on_the_arm_and_closures_hold_in_both(site):
    trial = control.start(site, 60, 0, at=START, seed=3, control=USUAL)
    moments = range(START + SECOND, START + 6 * MINUTE, MINUTE)
    with local_server(site) as one, local_server(site) as other:
        assert ask(one, "before", START - 1, dry_run=True).arm == pb.ARM_UNSPECIFIED
        for at in moments:
            arm = assignment([trial], at)[1]
            for server in (one, other):
                answer = ask(server, f"at {at}", at)
                assert (answer.trial_id, answer.arm) == (trial.trial_id, ARMS[arm])
                assert route(answer) == (LONG_WAY if arm == USUAL else BY_LIFT_A)

        closing = """INSERT INTO fabroute.closure (starts_at, node_id, to_node)
            VALUES (fabroute.moment(:at), :node, :to)"""
        for closed, left in ((LONG_WAY, BY_LIFT_A), (BY_LIFT_A, LONG_WAY)):
            sql(site, closing, at=START, node=closed[1], to=closed[2])
            assert {route(ask(one, "closed", at, dry_run=True)) for at in moments} == {left}
            sql(site, "DELETE FROM fabroute.closure")
        assert one.flush() and other.flush()
    logged = sql(site, "SELECT DISTINCT fabroute.micros(decision_time), trial_id, arm FROM fabroute.decision")
    assert sorted(logged) == [(at, *assignment([trial], at)) for at in moments]


def carry(engine, name, at, path, seconds):
    step = seconds * SECOND // (len(path) - 1)
    insert(engine, "transport_command", [Command(name, at, path[0], path[-1], path)])
    times = ((at + n * step, at + n * step, at + (n + 1) * step) for n in range(len(path) - 1))
    rows = [Traversal(name, n, *path[n : n + 2], None, *three) for n, three in enumerate(times)]
    insert(engine, "edge_traversal", rows)
    insert(engine, "telemetry_event", [Event(at, path[1], None, "moving", 1)])


def test_the_guard_ends_a_harmful_trial_and_keeps_to_the_usual_route(site, site_cli):
    # The log's last commands never finish, which would make their lifts look stopped.
    delivered = [delivery.command_id for delivery in first_hours().deliveries]
    for table in ("transport_command", "edge_traversal"):
        sql(site, f"DELETE FROM fabroute.{table} WHERE command_id <> ALL (:kept)", kept=delivered)
    site_cli(
        "trial",
        "start",
        "--at",
        show_time(START),
        "--block",
        "2min",
        "--washout",
        0,
        "--seed",
        1,
        "--control",
        "usual",
    )
    with local_server(site) as server:
        for number in range(24):
            at = START + number * 2 * MINUTE + SECOND
            answer = ask(server, f"C{number}", at)
            # The harm follows the arm, whichever route it takes.
            seconds = 90 if answer.arm == pb.ARM_FABROUTE else 30
            carry(site, f"C{number}", at, route(answer), seconds + number % 5)
            if number == 8:
                assert control.guard(site) is None
        assert server.flush()

        said = control.guard(site)
        assert said, str(read_standing(site).as_json())
        assert "The guard ended it: fabroute is clearly worse, with mean delivery time +" in said
        standing = read_standing(site)
        assert standing.state == "ended" and standing.trial.ends_at < START + DAY
        assert [arm.followed_share for arm in standing.findings.arms.values()] == [1, 1]
        assert said in site_cli("trial", "status").out

        later = [standing.trial.ends_at + minutes * MINUTE for minutes in range(0, 8, 2)]
        for at in later:
            answer = ask(server, "after", at, dry_run=True)
            assert (answer.arm, route(answer)) == (pb.ARM_UNSPECIFIED, LONG_WAY)
            assert "The guard ended trial 1" in answer.detail

        def routes_for_both_orders():
            orders = OFFERED, OFFERED[::-1]
            return {route(ask(server, "after", later[0], offered, dry_run=True)) for offered in orders}

        # Only the usual route follows the dispatcher's order.
        assert len(routes_for_both_orders()) == 2
        assert site_cli("trial", "resume").code == 0
        assert len(routes_for_both_orders()) == 1


def test_the_control_arm_and_the_guards_hold_leave_the_routing_to_the_mcs(site):
    trial = control.start(site, 60, 0, at=START, seed=3)
    moments = range(START + SECOND, START + 4 * MINUTE, MINUTE)
    with local_server(site) as server:
        answers = [ask(server, f"at {at}", at) for at in moments]
        for at, answer in zip(moments, answers, strict=True):
            arm = assignment([trial], at)[1]
            assert (answer.trial_id, answer.arm) == (trial.trial_id, ARMS[arm])
            assert (answer.fallback_reason == pb.FALLBACK_REASON_TRIAL_CONTROL) == (arm == USUAL)
            assert (
                (answer.outcome == pb.OUTCOME_FALLBACK) == (not answer.HasField("selected")) == (arm == USUAL)
            )
            carry(site, f"at {at}", at, BY_LIFT_A, 30)
        carry(site, "later", START + 5 * MINUTE, BY_LIFT_A, 30)
        assert server.flush()
        logged = sql(site, "SELECT DISTINCT arm, fallback_reason FROM fabroute.decision ORDER BY arm")
        assert logged == [(FABROUTE, None), (USUAL, "trial_control")]

        assert read_standing(site).findings.arms[USUAL] == (2, 2, 2, 0, None)
        assert read_decision_log(site).live.figures.fallbacks == {}
        link = BoundedConnection(site)
        pulse = read_pulse(link, moments[-1], None)
        link.close()
        assert (pulse.calls, pulse.fallbacks) == (4, 0)

        held = """UPDATE fabroute.trial
            SET design = design || '{"guarded": true}', ends_at = fabroute.moment(:at)"""
        sql(site, held, at=START + 5 * MINUTE)
        for minutes in (6, 7, 8):
            answer = ask(server, "held", START + minutes * MINUTE)
            assert answer.fallback_reason == pb.FALLBACK_REASON_TRIAL_CONTROL
            assert "fabroute trial resume" in answer.detail


def test_the_imitation_keeps_the_sites_proportions_whatever_is_logged_later(site):
    sql(site, "TRUNCATE fabroute.transport_command, fabroute.edge_traversal")
    for number in range(9):
        carry(site, f"before {number}", START - (3 + number) * MINUTE, (BY_LIFT_A, LONG_WAY)[number < 3], 30)
    carry(site, "advised", START - 2 * MINUTE, LONG_WAY, 30)
    advice = """INSERT INTO fabroute.decision
            (command_id, called_at, replica, decision_time, shadow, origin, destination, outcome, path)
        SELECT command_id, decided_at, 'r', decided_at, false, origin, destination, 'within_tolerance', path
        FROM fabroute.transport_command WHERE command_id = 'advised'"""
    sql(site, advice)
    trial = control.start(site, 60, 0, at=START, seed=3, control=USUAL)
    stored = sql(site, "SELECT usual_routes FROM fabroute.trial")[0][0]
    assert [(tuple(nodes), commands) for nodes, _, commands in stored] == [(BY_LIFT_A, 6), (LONG_WAY, 3)]

    sql(site, "DELETE FROM fabroute.edge_traversal WHERE command_id LIKE 'before%'")
    at = next(at for at in (START, START + MINUTE) if assignment([trial], at)[1] == USUAL)
    with local_server(site) as server:
        routes = [route(ask(server, f"C{number}", at, (), dry_run=True)) for number in range(150)]
    assert set(routes) == {BY_LIFT_A, LONG_WAY} and 35 < routes.count(LONG_WAY) < 65
