# A driver actor and worker actors, on an embedded cluster or at engine.address
name: ray
