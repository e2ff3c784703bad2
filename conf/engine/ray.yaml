# Compute on Ray workers, on this machine or at engine.address
name: ray
