name: none # the curves are always written to curves.csv
