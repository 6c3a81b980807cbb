// Medians and percentiles.

function sorted(values) {
  return Float64Array.from(values).sort();
}

// Of an even number of values, this is the mean of the middle two.
function median(values) {
  const ordered = sorted(values);
  const middle = (ordered.length - 1) / 2;
  return (ordered[Math.floor(middle)] + ordered[Math.ceil(middle)]) / 2;
}

// Uses the nearest-rank method.
function percentile(values, percent) {
  const rank = Math.ceil((values.length * percent) / 100);
  return sorted(values)[rank - 1];
}

module.exports = { median, percentile };
