// npm run differential -- [--pairs 500000] [--seed 1]
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { startPostgres } from '../../support/servers.mjs';
import { prepare } from './compare.mjs';

const { values } = parseArgs({
  options: { pairs: { type: 'string', default: '500000' }, seed: { type: 'string', default: '1' } },
});
const server = await startPostgres();
const comparison = await prepare(
  server.url,
  fileURLToPath(new URL('../../../dist/esm', import.meta.url)),
);
const { missed, refused, ...totals } = await comparison.run(
  Number(values.seed),
  ({ kept, missed }) => kept >= Number(values.pairs) || missed.length > 0,
);
await comparison.stop();
await server.stop();
for (const one of [...missed.slice(0, 3), ...refused.slice(0, 3)]) console.log(one);
console.log({ ...totals, refused: refused.length, missed: missed.length });
process.exitCode = Number(missed.length > 0);
