# The user's own network. Its inputs and outputs are scaled for it.
name: custom
factory: null       # file.py:function. build(dim) returns an nn.Module from [batch, dim] to the same
args: null          # further arguments, by name: {width: 64} calls build(dim, width=64)
input_scale: 2      # in standard deviations; null is no scaling at all
