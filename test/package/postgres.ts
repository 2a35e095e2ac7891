// Run with no peer, with pg alone, and with both. The app must answer rightly each time.
import 'reflect-metadata';
import { deepStrictEqual, match, throws } from 'node:assert';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cached, CacheService, HybridCacheModule } from 'nestjs-hybrid-cache';
import { tableTag, trackPostgres } from 'nestjs-hybrid-cache/postgres';

const [peers] = process.argv.slice(2);
const postgres = trackPostgres({ connection: process.env.DATABASE_URL, install: true });
const warnings: string[] = [];
const logger = { log() {}, error: console.error, warn: (line: string) => warnings.push(line) };
let query = async (_sql: string): Promise<unknown[]> => [];

@Injectable()
class Notes {
  @Cached({ track: true })
  all(): Promise<unknown[]> {
    return query('SELECT text FROM note');
  }
}

@Module({ imports: [HybridCacheModule.forRoot({ tracker: postgres, logger })], providers: [Notes] })
class App {}

async function main(): Promise<void> {
  const app = await NestFactory.createApplicationContext(App, { logger: false });
  const [notes, cache] = [app.get(Notes), app.get(CacheService)];
  if (peers === 'none') {
    throws(() => postgres.driver, /npm install pg/);
    deepStrictEqual(await cache.getOrSet('k', () => 1, { tags: [tableTag('note')] }), 1);
    await app.close();
    return match(warnings.join(), /npm install pg/);
  }
  const pool = new postgres.driver.Pool({ connectionString: process.env.DATABASE_URL });
  query = async (sql) => (await pool.query(sql)).rows;
  await query('DROP TABLE IF EXISTS note; CREATE TABLE note (text text)');
  deepStrictEqual([await notes.all(), await notes.all()], [[], []]);
  await query("INSERT INTO note VALUES ('new')");
  deepStrictEqual(await notes.all(), [{ text: 'new' }]);
  deepStrictEqual(cache.stats().hits, peers === 'both' ? 1 : 0);
  match(warnings.join(), peers === 'both' ? /^$/ : /npm install libpg-query/);
  await Promise.all([app.close(), pool.end()]);
}

main().catch((error: unknown) => {
  console.error(error);
  process.exit(1);
});
