# One block a round, each as likely as any other
_target_: rayrbc.samplings.Uniform
