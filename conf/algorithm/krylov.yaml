# CG, BiCGSTAB or GMRES around a pass over the blocks; for linear systems
_target_: rayrbc.methods.Krylov
