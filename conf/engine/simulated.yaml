# engine.workers shards in this process, on a clock that runs as if they were side by side
name: simulated
latency: 50.0e-6 # seconds, one way
bandwidth: 3.125e+9 # bytes a second, for each worker: 25 Gbit/s
