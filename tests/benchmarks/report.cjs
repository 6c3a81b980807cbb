// Repeats measurements, and prints their medians and ranges as rows of a Markdown table.
const { cpus } = require("node:os");
const options = require("./options.cjs");
const { median } = require("./statistics.cjs");

// Calls `measure` once for each run. It returns named figures, such as `{ tenantry: 5, peer: 3 }`,
// and the result has the figures of all runs under each name: `{ tenantry: [5, 6], peer: [3, 3] }`.
//
// Measure both sides of a comparison in the same call. They then alternate, so a machine whose
// speed drifts favours neither.
async function repeat(measure) {
  const samples = {};
  for (let run = 0; run < options.runs; run++) {
    for (const [name, figure] of Object.entries(await measure())) {
      if (!Number.isFinite(figure)) throw new Error(`the figure for ${name} is ${figure}`);
      samples[name] ??= [];
      samples[name].push(figure);
    }
  }
  return samples;
}

// Each target is judged by the median of the runs, before any rounding.
function ratioAtLeast(limit) {
  return { text: `Ratio at least ${limit}`, isMet: (medians) => medians.ratio >= limit };
}

function ratioBelow(limit) {
  return { text: `Ratio below ${limit}`, isMet: (medians) => medians.ratio < limit };
}

function atMost(limit, unit) {
  return { text: `At most ${limit}${unit}`, isMet: (medians) => medians.tenantry <= limit };
}

function formatFigure(figure) {
  return figure.toLocaleString("en", { maximumSignificantDigits: 3 });
}

function formatRatio(ratio) {
  return ratio.toFixed(2);
}

// Gives, for example, "2,480/s (2,400 to 2,510)".
function medianAndRange(samples, unit, format) {
  const middle = format(median(samples)) + unit;
  if (samples.length === 1) return middle;
  return `${middle} (${format(Math.min(...samples))} to ${format(Math.max(...samples))})`;
}

function verdict(target, medians) {
  if (options.isSmokeTest) return `${target.text}: not judged`;
  return `${target.text}: ${target.isMet(medians) ? "met" : "**missed**"}`;
}

function printCells(cells) {
  console.log(`| ${cells.join(" | ")} |`);
}

function printHeader() {
  console.log(`${cpus().length} cores of ${cpus()[0].model}; Node ${process.version}`);
  console.log(`Runs of each measurement: ${options.runs}. Figures are medians, with the range.`);
  if (options.isSmokeTest) console.log("This is a smoke test. Its figures mean nothing.");
  console.log();
  const headings = ["Work", "Tenantry", "Compared with", "Ratio", "Target"];
  printCells(headings);
  printCells(headings.map(() => "---"));
}

// Prints one row. `samples` has Tenantry's figure for each run. `baseline` is optional, and has the
// `name` and the `samples` of what it is compared with. `target` is optional too.
function printRow(work, { unit, samples, baseline, target }) {
  const medians = { tenantry: median(samples) };
  let comparison = "";
  let ratio = "";
  if (baseline) {
    // Each ratio comes from one run, whose two figures were measured close together in time.
    const ratios = samples.map((figure, run) => figure / baseline.samples[run]);
    medians.ratio = median(ratios);
    comparison = `${baseline.name}: ${medianAndRange(baseline.samples, unit, formatFigure)}`;
    ratio = medianAndRange(ratios, "", formatRatio);
  }
  const figure = medianAndRange(samples, unit, formatFigure);
  printCells([work, figure, comparison, ratio, target ? verdict(target, medians) : ""]);
}

function printLatencyRow(work, samples, budgetMs) {
  printRow(work, { unit: " ms", samples, target: atMost(budgetMs, " ms") });
}

module.exports = {
  atMost,
  printHeader,
  printLatencyRow,
  printRow,
  ratioAtLeast,
  ratioBelow,
  repeat,
};
