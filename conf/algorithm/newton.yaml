# Proximal Newton steps, for linear models; on tall data the workers hold rows
_target_: rayrbc.methods.Newton
