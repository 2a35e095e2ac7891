// An ES module cannot import a package both at once and only if it is there. `driver` needs both.

/** @returns {unknown} */
module.exports = () => require('pg');
