# A PyTorch model, trained on minibatches of samples that are held by clients
_target_: rayrbc.problems.federated_network
model: ???  # a function that returns the module, such as my_file.small_net
data: ???  # a file to deal out, or a folder or list with one file for each client
loss: null  # the cross-entropy, or a function such as torch.nn.functional.mse_loss
clients: null  # 10, or as many as there are files
partition: even  # or dirichlet, which skews labels and sizes
concentration: 0.1
batch_size: 32
target: null  # the last column
drop: null  # columns to leave out, such as [id,date]
header: null  # true or false, for a table whose first row could be either
missing: refuse  # or drop, to leave out the rows with missing values
test: null  # a file, for scores
seed: 0  # of the dealing, and of the model's initialisation
