/** Set by `npm run test:long`, which runs each test file that imports this one. */
export const isLong = process.env.LONG_TESTS === 'true';

/** How many seeds or rounds a test takes in `npm test`, and in the long run. */
export const rounds = (short: number, long: number) => (isLong ? long : short);
