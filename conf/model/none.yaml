{} # for an experiment of your own, which brings its own keys
