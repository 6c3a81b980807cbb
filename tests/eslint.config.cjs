// ESLint's check for undefined names is off, because it does not know the browser's globals. tsc
// makes that check for the browser's script instead.
module.exports = [require("@eslint/js").configs.recommended, { rules: { "no-undef": "off" } }];
