"""Separable costs under linear constraints. The modules, in the order of a run:

- The problem: `form`, with `ranged` for inequalities, `files` for a large matrix, and `answer`.
  A `hessian` may couple variables. Block methods then solve the `lifted` problem.
  For CVXPY, `bound_rows` finds the rows that are only bounds, and `capped_squares` restates cones.
- Its set-up from the data alone: `program`, with `slacks`, `mismatch`, `units` and `magnitudes`.
- The run: `sharded_program` measures any method's iterates, and `endings` looks for rays in them.
  Along cones those need `sharpening`.
  On these stand `pdhg` with `pdhg_layout`, and block methods' `rounds`, `views` and `coupling`.
  `pdhg_ipm` follows an interior-point `held_path` on a `held` copy, and trusts only `exact_rays`.
- The verdict: `judge` adds up what each `part` finds by the loops in `subtotals`. A Hessian that
  couples variables has its own, in `quadratic`, with `convexity` and `implied_bounds`.
"""
