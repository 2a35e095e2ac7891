// Writes a run's figures into bench/results.md, and the main ones into docs/performance.md.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { startRedis } from '../test/support/servers.mjs';
import { chart, figureTable, mainTable, targetTable } from './report.mjs';
import { WORKS } from './works.mjs';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const readJson = (path) => JSON.parse(readFileSync(here(path), 'utf8'));

/** Adds this run to the earlier ones of this checkout, so that the pages can be made in parts. */
function withEarlier(results) {
  const file = `../.cache/bench/results-${process.versions.node}.json`;
  const all = { ...(existsSync(here(file)) && readJson(file)), ...results };
  mkdirSync(dirname(here(file)), { recursive: true });
  writeFileSync(here(file), JSON.stringify(all));
  return Object.fromEntries(
    Object.keys(WORKS).flatMap((work) => (all[work] ? [[work, all[work]]] : [])),
  );
}

async function machine() {
  const redis = await startRedis();
  const version = /redis_version:(\S+)/.exec(await redis.call('INFO', 'server'))[1];
  await redis.stop();
  return `Measured on ${cpus().length} cores of an ${cpus()[0].model}, with Node ${process.versions.node} and Redis ${version}.`;
}

async function replaceResults(path, report) {
  const page = here(path);
  const updated = readFileSync(page, 'utf8').replace(
    /(<!-- results -->).*(<!-- end of results -->)/s,
    `$1\n\n${report}\n\n$2`,
  );
  writeFileSync(page, await format(updated, { ...(await resolveConfig(page)), filepath: page }));
}

export async function writePages(latest) {
  const results = withEarlier(latest);
  const peers = Object.keys(readJson('package.json').dependencies).map(
    (name) => `${name} ${readJson(`node_modules/${name}/package.json`).version}`,
  );
  const measured = await machine();
  await replaceResults(
    'results.md',
    `${measured}\nPeers: ${peers.join(', ')}.\n\n## Targets\n\n${targetTable(results)}\n\n## Figures\n\n${figureTable(results)}`,
  );
  await replaceResults('../docs/performance.md', `${mainTable(results)}\n\n${measured}`);
  writeFileSync(here('../docs/images/performance.svg'), chart(results));
}
