# Ray when a cluster or workers are named or a round pays for it, else local
name: auto
