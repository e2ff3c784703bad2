# Compute in this process
name: local
