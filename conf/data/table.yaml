path: ??? # a CSV, TSV, Excel or .npz file
target: ??? # the column to predict
features: null # a list such as [a,b]; by default all the other columns
shape: convex # or concave
test: 0.1 # the share of the rows that only the final error sees
validation: 0.1 # the share that decides when to stop
batch_size: 1024
encoding: null # such as cp1250, for a legacy code page
decimal: null # point or comma, if the file leaves that open
sheet: null # of a workbook; by default the first with the columns
checksum: null # set by the run, so that it cannot resume on other numbers
