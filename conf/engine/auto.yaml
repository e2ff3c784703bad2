# ray if you name a cluster, workers or a mode, and otherwise local
name: auto
