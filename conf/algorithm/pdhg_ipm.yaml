# pdhg, followed by an interior-point method if that is cheaper
_target_: rayrbc.methods.PdhgIpm
dual_step: null
scale: true
