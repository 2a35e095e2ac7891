// The library as a guest in its host's process.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';

const run = (script, cwd = '.') =>
  execFileSync(process.execPath, ['--input-type=module', '--eval', script], {
    cwd,
    encoding: 'utf8',
  }).trim();

it('leaves no async resource open, which Jest would report', () => {
  const script = `
    import { createHook } from 'node:async_hooks';
    import { setImmediate } from 'node:timers/promises';
    const open = new Map();
    createHook({ init: (id, type) => open.set(id, type), destroy: (id) => open.delete(id) }).enable();
    await import('./dist/esm/index.js');
    const seen = [...open.values()].includes('PROMISE');
    await setImmediate();
    await setImmediate();
    console.log(seen, [...open.values()].filter((type) => /cache/i.test(type)));`;
  expect(run(script)).toBe('true []');
});

it('says so when the app has another copy of Nest', () => {
  const app = `.cache/two-copies-${process.pid}`;
  onTestFinished(() => rmSync(app, { recursive: true, force: true }));
  mkdirSync(app, { recursive: true });
  writeFileSync(`${app}/package.json`, '{}');
  for (const name of ['@nestjs/core', '@nestjs/common'])
    cpSync(`node_modules/${name}`, `${app}/node_modules/${name}`, { recursive: true });
  const script = `
    import 'reflect-metadata';
    import { NestFactory } from '@nestjs/core';
    import { HybridCacheModule } from '../../dist/esm/index.js';
    const root = { module: class App {}, imports: [HybridCacheModule.forRoot()] };
    await NestFactory.createApplicationContext(root, { logger: false, abortOnError: false })
      .catch(({ message }) => console.log(message));`;
  expect(run(script, app)).toContain('have loaded two copies of Nest');
});
