# Preconditioned CG, BiCGSTAB or GMRES, for linear systems
_target_: rayrbc.methods.Krylov
