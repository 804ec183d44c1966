samples: 5000
