"""A trial through the real RPCs."""

from fabroute.jobs.moments import show_time
from fabroute.jobs.trial import control
from fabroute.jobs.trial.standing import read_standing
from fabroute.server.live.trial_arms import FABROUTE, USUAL, assignment
from fabroute.server.routing.records import DAY, MINUTE, SECOND, Command, Event, Traversal
from fabroute.server.running import local_server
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
    trial = control.start(site, 60, 0, at=START, seed=3)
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
    site_cli("trial", "start", "--at", show_time(START), "--block", "2min", "--washout", 0, "--seed", 1)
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
