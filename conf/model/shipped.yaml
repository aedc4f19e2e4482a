# The shipped models' layer, with adaptive series and a memory of the price.
adaptive: true
memory: true
