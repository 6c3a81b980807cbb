// The command line's options. The script `run` describes them.
const { parseArgs } = require("node:util");

const PARTS = ["tokens", "onboarding", "sign-in", "nodes", "scale"];

function usageError(message) {
  console.error(`${message}\nThe options are listed at the top of tests/benchmarks/run.`);
  process.exit(2);
}

function parseCommandLine() {
  const options = {
    runs: { type: "string" },
    seconds: { type: "string" },
    tenants: { type: "string" },
    smoke: { type: "boolean" },
  };
  try {
    return parseArgs({ options, allowPositionals: true });
  } catch (error) {
    return usageError(error.message);
  }
}

const { values, positionals } = parseCommandLine();
const isSmokeTest = values.smoke === true;

function positiveInteger(name, defaultValue) {
  const value = Number(values[name] ?? defaultValue);
  if (!Number.isInteger(value) || value < 1) {
    usageError(`--${name} must be a whole number of at least 1.`);
  }
  return value;
}

for (const part of positionals) {
  if (!PARTS.includes(part)) usageError(`Unknown part ${part}. The parts are ${PARTS.join(", ")}.`);
}

// How many tokens, tenants or users to use: `count`, or a hundredth of it in a smoke test.
function amount(count) {
  return isSmokeTest ? Math.max(2, Math.ceil(count / 100)) : count;
}

module.exports = {
  amount,
  isSmokeTest,
  parts: positionals.length > 0 ? positionals : PARTS,
  runs: positiveInteger("runs", isSmokeTest ? 1 : 3),
  seconds: positiveInteger("seconds", isSmokeTest ? 1 : 4),
  tenants: positiveInteger("tenants", isSmokeTest ? 2000 : 1_000_000),
};
