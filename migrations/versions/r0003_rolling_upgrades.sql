-- True where the call gave `current_route` or `visited`. Null where an earlier release logged the decision.
ALTER TABLE fabroute.decision ADD COLUMN asked_again boolean;
-- Set where the carrier was already in the queue for the first edge of its path: when it joined.
ALTER TABLE fabroute.decision ADD COLUMN waiting_since timestamptz;
