"""What runs a user's own `BlockMethod`: a shard and a coordinator for each problem form."""
