-- All are null where a release before 0.3.0 logged the decision.
ALTER TABLE fabroute.decision
    -- The newest revision that the server knew.
    ADD COLUMN server_revision text,
    -- True where the call gave `current_route` or `visited`.
    ADD COLUMN asked_again boolean,
    -- Set where the carrier was already in the queue for the first edge of its path: when it joined.
    ADD COLUMN waiting_since timestamptz,
    ADD COLUMN carrier_type text,
    -- The model's own time and P90, before they were corrected for drift.
    ADD COLUMN model_seconds double precision,
    ADD COLUMN model_p90_seconds double precision;

ALTER TABLE fabroute.trial
    -- With `--control usual`: the site's routes at the start, each as [nodes, devices, commands].
    ADD COLUMN usual_routes jsonb,
    -- What an ended trial found. It outlasts the rows that it was computed from.
    ADD COLUMN result jsonb;

-- The oldest revision whose servers still give right answers on the schema of `revision`. A server asks when
-- it meets a revision that it does not know, and stops on a null. So each migration adds its own line.
CREATE FUNCTION fabroute.oldest_served(revision text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE revision
        WHEN '0003' THEN '0003'
    END
$$;

-- For a script that replaces a table. Dropping a table takes it out of its subscription without a word.
CREATE FUNCTION fabroute.require_replaceable(old_table regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    feeding name := (
        SELECT min(subscription.subname) FROM pg_subscription_rel
        JOIN pg_subscription AS subscription ON subscription.oid = srsubid
        JOIN pg_stat_subscription ON subid = srsubid
        WHERE srrelid = old_table AND (subslotname IS DISTINCT FROM 'paused' OR received_lsn IS NOT NULL)
    );
BEGIN
    IF feeding IS NOT NULL THEN
        RAISE 'The subscription % feeds %, and would not feed a table that replaces it.', feeding, old_table
        USING HINT = 'Pause it first, as docs/dbas/partitioning.md says under "On a subscriber".';
    END IF;
END
$$;

-- Whoever runs this, the new functions get the owner of the old. Whoever may read the revision may ask about it.
DO $$
DECLARE
    keeper regrole := (SELECT relowner FROM pg_class WHERE oid = 'fabroute.change_note'::regclass);
    statement text;
BEGIN
    FOR statement IN
        SELECT concat('ALTER FUNCTION fabroute.', name, ' OWNER TO ', keeper)
        FROM unnest(ARRAY['oldest_served', 'require_replaceable']) AS name
        UNION ALL
        SELECT concat(
            'GRANT EXECUTE ON FUNCTION fabroute.oldest_served TO ',
            CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        )
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'fabroute.alembic_version'::regclass AND privilege_type = 'SELECT' AND grantee <> keeper
    LOOP
        EXECUTE statement;
    END LOOP;
END
$$;
