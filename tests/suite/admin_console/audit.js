// Lists the open page's accessibility problems. axe-core must be loaded already.
//
// WebDriver runs this as the body of an asynchronous function, whose only argument is the callback
// for the result.
const done = arguments[0];
const scrollsSideways = document.documentElement.scrollWidth > innerWidth;

axe.run({ resultTypes: ["violations"] }).then(
  ({ violations }) => {
    const problems = violations
      .filter((violation) => ["serious", "critical"].includes(violation.impact))
      .map((violation) => `${violation.id} at ${violation.nodes[0].target}`);
    if (scrollsSideways) problems.push("scrolls sideways");
    done(problems);
  },
  (error) => done([String(error)]),
);
