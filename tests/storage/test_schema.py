from sqlalchemy import text


def test_smoke(engine, cli):
    from fabroute.jobs.history import load_log, newest_data

    with engine.begin() as c:
        c.execute(text("insert into fabroute.transport_command values ('a', now(), 'a','b','{a,b}')"))
    assert load_log(engine, 0, newest_data(engine)).commands[0].path == ("a", "b")
    assert cli("--help").code == 0
