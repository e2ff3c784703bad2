# Least squares with the samples held by clients
_target_: rayrbc.problems.federated_least_squares
data: ???  # a file to deal out, or a folder or list with one file for each client
clients: null  # 10, or as many as there are files
partition: even  # or dirichlet, which skews targets and sizes
concentration: 0.1
l1: 0.0
l2: 0.0
intercept: false
normalize: false
target: null  # the last column
drop: null  # columns to leave out, such as [id,date]
header: null  # true or false, for a table whose first row could be either
missing: refuse  # or drop, to leave out the rows with missing values
categories: null  # columns of clients' files whose words the server may learn
test: null  # a file, for predictions.csv and scores
seed: 0
