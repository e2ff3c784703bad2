"""Matrix games, by the primal-dual hybrid gradient method."""
