-- True where the call gave `current_route` or `visited`. Null where an earlier release logged the decision.
ALTER TABLE fabroute.decision ADD COLUMN asked_again boolean;
