"""How the site behaves, as its log shows: outages, orders of service, and where its carriers go."""
