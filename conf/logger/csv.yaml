name: csv # Lightning's CSVLogger, in csv/
