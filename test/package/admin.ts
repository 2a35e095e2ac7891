// The admin page and the command, from the installed package.
import 'reflect-metadata';
import { deepStrictEqual, match, ok } from 'node:assert';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { it } from 'node:test';
import { promisify } from 'node:util';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CacheService, HybridCacheModule } from 'nestjs-hybrid-cache';
import { HybridCacheAdminModule } from 'nestjs-hybrid-cache/admin';

const keyPrefix = `${randomUUID()}:`;

@Module({
  imports: [
    HybridCacheModule.forRoot({ redis: process.env.REDIS_URL, keyPrefix, requireStore: true }),
    HybridCacheAdminModule.forRoot({ guards: [{ canActivate: () => true }] }),
  ],
})
class AppModule {}

void it('shows a method on the page, and switches it off with the command', async (test) => {
  const app = await NestFactory.create(AppModule, { logger: false, forceCloseConnections: true });
  test.after(() => app.close());
  await app.listen(0, '127.0.0.1');
  const page = `${await app.getUrl()}/cache-admin`;
  const read = (value: number) =>
    app.get(CacheService).getOrSet('k', () => value, { label: 'tea' });
  deepStrictEqual([await read(1), await read(2)], [1, 1]);
  match(await (await fetch(page)).text(), /<script type="module">/);
  ok((await (await fetch(`${page}/api/overview`)).text()).includes('"label":"tea"'));

  const args = [
    '--no',
    '--',
    'hybrid-cache',
    'mode',
    'off',
    '--label',
    'tea',
    '--prefix',
    keyPrefix,
  ];
  match((await promisify(execFile)('npx', args)).stdout, /"tea" is off/);
  deepStrictEqual(await read(3), 3);
});
