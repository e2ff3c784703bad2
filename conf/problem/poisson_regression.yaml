# Regression of counts with a log link, and an l1 and l2 penalty
_target_: rayrbc.problems.poisson_regression
data: ???
l1: null  # 0 with an l2, else a tenth of the weight at which the solution vanishes
l2: 0.0
intercept: false
normalize: false
target: null  # the last column
drop: null  # columns to leave out, such as [id,date]
header: null  # true or false, for a table whose first row could be either
missing: refuse  # or drop, to leave out the rows with missing values
test: null  # a file, for predictions.csv and scores
blocks: null  # one coordinate each
weights: null  # of the samples: a column's name, a file or a list
exposure: null  # multiplies the means: a column's name, a file or a list
test_exposure: null  # that of the test samples, unless they have the same column
penalty_weights: null  # a factor on l1 and l2 for each feature, or each group
positive: false
groups: null  # a label for each feature, one size for all, or `columns` for those of text
