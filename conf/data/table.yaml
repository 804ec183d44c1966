path: ??? # a text, Excel, Parquet or .npz file, which may be compressed
target: ??? # the column to predict
features: null # a list such as [a,b]; by default all the other columns
exclude: null # a list of columns that are no features
categories: null # a list of columns whose numbers are only labels; columns of text need not be listed
weights: null # a column of sample weights
missing: error # for a row with an empty cell: error, drop, or fill with the column's median
shape: convex # concave or any
monotone: null # 1, -1 or 0: for all features, as a list [1,0,-1], or by name as {size:1}
quantile: null # such as 0.9, to fit that quantile and not the mean
test: 0.1 # the share of the rows that only the final error sees
validation: 0.1 # the share that decides when to stop; up to 10,000 rows, rule=search takes five folds instead
batch_size: null # by default 256 to 1,024, by the number of rows; 1,024 with another rule
header: null # false names the columns 1, 2, 3 and so on; true allows names that look like a row of numbers
encoding: null # such as cp1250, for a legacy code page
decimal: null # point or comma, if the file leaves that open
sheet: null # of a workbook; by default the first with the columns
checksum: null # set by the run, so that it cannot resume on other numbers
