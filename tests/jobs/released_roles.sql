-- What `fabroute db roles --retention` printed in release 0.1.0. Never regenerate it.
BEGIN;

-- Set each new role's password afterwards, with psql's \password.
DO $$ BEGIN IF to_regrole('"fabroute_feed"') IS NULL THEN CREATE ROLE "fabroute_feed" LOGIN; END IF; END $$;
DO $$ BEGIN IF to_regrole('"fabroute_server"') IS NULL THEN CREATE ROLE "fabroute_server" LOGIN; END IF; END $$;
DO $$ BEGIN IF to_regrole('"fabroute_migrations"') IS NULL THEN CREATE ROLE "fabroute_migrations" LOGIN; END IF; END $$;

-- Migrations: owns the schema, and runs `fabroute db upgrade`. The triggers run with its rights.
ALTER SCHEMA fabroute OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.alembic_version OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.bucket OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.change_note OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.decision OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.edge_traversal OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.job_run OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.model OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.node OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.pending_minute OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.telemetry_event OWNER TO "fabroute_migrations";
ALTER TABLE fabroute.transport_command OWNER TO "fabroute_migrations";
ALTER FUNCTION fabroute.micros OWNER TO "fabroute_migrations";
ALTER FUNCTION fabroute.moment OWNER TO "fabroute_migrations";
ALTER FUNCTION fabroute.minute_of OWNER TO "fabroute_migrations";
ALTER FUNCTION fabroute.note_commands OWNER TO "fabroute_migrations";
ALTER FUNCTION fabroute.note_minutes OWNER TO "fabroute_migrations";
REVOKE ALL ON ALL TABLES IN SCHEMA fabroute FROM "fabroute_feed", "fabroute_server";
GRANT USAGE ON SCHEMA fabroute TO "fabroute_feed", "fabroute_server";
GRANT EXECUTE ON FUNCTION fabroute.micros, fabroute.moment, fabroute.minute_of TO "fabroute_feed", "fabroute_server";

-- Feed: the site's writers, and `fabroute import`.
GRANT SELECT, INSERT, UPDATE, DELETE ON fabroute.node, fabroute.transport_command, fabroute.edge_traversal, fabroute.telemetry_event TO "fabroute_feed";
GRANT SELECT ON fabroute.alembic_version TO "fabroute_feed";

-- Server: every other command. It cannot change the site's logs, nor a logged decision.
GRANT SELECT ON ALL TABLES IN SCHEMA fabroute TO "fabroute_server";
GRANT INSERT ON fabroute.decision TO "fabroute_server";
GRANT INSERT, DELETE ON fabroute.bucket, fabroute.pending_minute, fabroute.change_note TO "fabroute_server";
GRANT INSERT, UPDATE, DELETE ON fabroute.model, fabroute.job_run TO "fabroute_server";
GRANT USAGE ON SEQUENCE fabroute.model_number TO "fabroute_server";

-- Except to delete old rows, for retention.
GRANT DELETE ON fabroute.transport_command, fabroute.edge_traversal, fabroute.telemetry_event, fabroute.decision TO "fabroute_server";

COMMIT;
