# engine.workers shards in this process, on a clock that runs as if they were side by side
name: simulated
