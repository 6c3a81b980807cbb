# Reads sorted numbers, one a line, and prints their median in `unit`, followed by their range.
{ values[NR] = $1 }

END {
  median = (values[int((NR + 1) / 2)] + values[int(NR / 2) + 1]) / 2
  printf "%g %s (%g to %g)\n", median, unit, values[1], values[NR]
}
