# A linear support vector machine: the hinge loss with an l2 penalty, for two classes
_target_: rayrbc.problems.svm
data: ???
l2: null  # 1 over the number of samples
intercept: false
normalize: false
target: null  # the last column
drop: null  # columns to leave out, such as [id,date]
header: null  # true or false, for a table whose first row could be either
missing: refuse  # or drop, to leave out the rows with missing values
test: null  # a file, for predictions.csv and scores
weights: null  # of the samples: a column's name, a file or a list
penalty_weights: null  # a positive factor on l2 for each feature
