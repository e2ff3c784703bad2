# Simulate workers in this process, to predict a cluster's timing
name: simulated
