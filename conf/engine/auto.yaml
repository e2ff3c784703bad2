# Ray when a cluster, workers or a mode are named, else local on this machine's cores
name: auto
