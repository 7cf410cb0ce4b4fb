"""A live trial of fabroute against the site's usual routes: its plan and its results."""
