name: stdp # one network learns its recurrent weights by STDP, beside those trained by surrogate gradients
lr: 0.03 # AdamW's
stdp_lr: 0.05
tau: 2.0 # of both traces, in steps
bound: 1.0 # on the size of a weight
schedule: cosine
