// The files of which `npm test` runs a part, with all their seeds and rounds.
import { configure, globalSetup, testFiles } from '../vitest.config.js';

export default configure({
  include: testFiles((_path, text) => text.includes('support/length.js')),
  env: { LONG_TESTS: 'true' },
  globalSetup,
});
