"""What the log shows of the site's behaviour: outages, order of service, and where carriers go."""
