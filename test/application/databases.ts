// One table behind each way of running a transaction that the library supports.
import { AsyncLocalStorage } from 'node:async_hooks';
import { execFile } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import {
  ClsPluginTransactional,
  Propagation,
  Transactional,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterPrisma } from '@nestjs-cls/transactional-adapter-prisma';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { PrismaPg } from '@prisma/adapter-pg';
import { ClsModule } from 'nestjs-cls';
import { aroundTransaction } from 'nestjs-hybrid-cache';
import { withCacheTransactions } from 'nestjs-hybrid-cache/cls';
import { Client } from 'pg';
import { DataSource, EntitySchema } from 'typeorm';
import * as typeormTransactional from 'typeorm-transactional';
import { SHORT_LIVED } from '../support/fixtures.js';
import { startPostgres, until } from '../support/servers.mjs';
import { buildDirectory } from './support.js';

/** The trigger runs during COMMIT, where it waits for `holdCommits` and refuses a negative price. */
const SCHEMA = `
CREATE TABLE prices (id text PRIMARY KEY, price integer NOT NULL);
CREATE FUNCTION check_price() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  PERFORM pg_advisory_xact_lock_shared(1);
  IF NEW.price < 0 THEN RAISE 'negative price'; END IF;
  RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER at_commit AFTER UPDATE ON prices
  INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION check_price()`;

export async function startDatabase() {
  const server = await startPostgres();
  const admin = new Client(server.url);
  await admin.connect();
  await admin.query(SCHEMA);
  return {
    url: server.url,
    reset: () =>
      admin.query(`
        DELETE FROM prices;
        INSERT INTO prices VALUES ('tea', 10), ('jam', 10), ('poison', 0)`),
    /** Starts `work`, and calls `meanwhile` while its COMMIT waits in the server. */
    async holdCommits(work, meanwhile) {
      await admin.query('SELECT pg_advisory_lock(1)');
      const working = work();
      const waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
      try {
        await Promise.race([working, until(async () => (await admin.query(waiting)).rowCount)]);
        await meanwhile();
      } finally {
        await admin.query('SELECT pg_advisory_unlock(1)');
      }
      return working;
    },
    stop: () => admin.end().then(() => server.stop()),
  };
}

export async function generatePrismaClient(schema = new URL('schema.prisma', import.meta.url)) {
  const directory = buildDirectory();
  copyFileSync(schema, join(directory.path, 'schema.prisma'));
  const cli = createRequire(import.meta.url).resolve('prisma/build/index.js');
  // Generating does not use the schema engine, but the CLI downloads it unless given a path.
  const offline = { PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' };
  await promisify(execFile)(process.execPath, [...SHORT_LIVED, cli, 'generate', '--no-hints'], {
    cwd: directory.path,
    env: { ...process.env, ...offline },
  });
  const { PrismaClient } = await import(join(directory.path, 'client/client.ts'));
  return { PrismaClient, ...directory };
}

const Price = new EntitySchema<any>({
  name: 'prices',
  columns: { id: { type: 'text', primary: true }, price: { type: 'integer' } },
});

const openTypeOrm = (url) =>
  new DataSource({ type: 'postgres', url, entities: [Price] }).initialize();

const typeOrmTable = (manager) => ({
  read: async (id) => (await manager().findOneByOrFail(Price, { id })).price,
  write: (id, price) => manager().update(Price, { id }, { price }),
});

/** `TransactionHost` keeps its instances by name for the whole process, so each app has its own. */
function clsTransactions(connectionName, adapter, connection) {
  const host = () => TransactionHost.getInstance<any>(connectionName);
  const propagating = (propagation) => (work) => host().withTransaction(propagation, work);
  const plugin = new ClsPluginTransactional({
    connectionName,
    imports: [
      {
        module: class Database {},
        providers: [{ provide: 'database', useValue: connection }],
        exports: ['database'],
      },
    ],
    adapter: withCacheTransactions(adapter),
  });
  return {
    host,
    imports: [ClsModule.forRoot({ plugins: [plugin] })],
    Transactional: () => Transactional(connectionName),
    transaction: propagating(Propagation.Required),
    requiresNew: propagating(Propagation.RequiresNew),
    savepoint: propagating(Propagation.Nested),
  };
}

const decoratorOf = (transaction) => () => (_target, _name, descriptor) => {
  const original = descriptor.value;
  descriptor.value = function (...args) {
    return transaction(() => original.apply(this, args));
  };
};

/**
 * Each connects one app. `transaction` joins an open transaction, `requiresNew` starts one that
 * commits by itself, and `savepoint` starts a part of the open one that can be rolled back.
 */
export const DATABASES = {
  async '@nestjs-cls/transactional with TypeORM'({ url, name }) {
    const source = await openTypeOrm(url);
    const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: 'database' });
    const cls = clsTransactions(name, adapter, source);
    return { ...cls, ...typeOrmTable(() => cls.host().tx), stop: () => source.destroy() };
  },

  async '@nestjs-cls/transactional with Prisma'({ url, name, prisma }) {
    const client = new prisma.PrismaClient({
      adapter: new PrismaPg({ connectionString: url }),
      transactionOptions: { maxWait: 30_000, timeout: 30_000 },
    });
    const adapter = new TransactionalAdapterPrisma({
      prismaInjectionToken: 'database',
      sqlFlavor: 'postgresql',
    });
    const cls = clsTransactions(name, adapter, client);
    const prices = () => cls.host().tx.price;
    return {
      ...cls,
      read: async (id) => (await prices().findUniqueOrThrow({ where: { id } })).price,
      // A Prisma query starts only when it is awaited.
      write: async (id, price) => await prices().update({ where: { id }, data: { price } }),
      stop: () => client.$disconnect(),
    };
  },

  async 'typeorm-transactional'({ url, name }) {
    const { Propagation, StorageDriver, runInTransaction } = typeormTransactional;
    typeormTransactional.initializeTransactionalContext({ storageDriver: StorageDriver.AUTO });
    const dataSource = await openTypeOrm(url);
    typeormTransactional.addTransactionalDataSource({ name, dataSource });
    const run = (work, propagation) =>
      runInTransaction(work, { connectionName: name, propagation });
    const transaction = (work) => aroundTransaction(() => run(work, Propagation.REQUIRED));
    return {
      ...typeOrmTable(() => dataSource.manager),
      Transactional: decoratorOf(transaction),
      transaction,
      requiresNew: (work) =>
        aroundTransaction(() => run(work, Propagation.REQUIRES_NEW), { join: false }),
      // Its own NESTED is no savepoint: it commits by itself.
      savepoint: (work) => aroundTransaction(() => dataSource.manager.transaction(work)),
      stop: () => dataSource.destroy(),
    };
  },

  async 'dataSource.transaction'({ url }) {
    const source = await openTypeOrm(url);
    const managers = new AsyncLocalStorage<any>();
    const open = () =>
      managers.getStore()?.queryRunner.isTransactionActive ? managers.getStore() : undefined;
    const on = (parent, work) => parent.transaction((manager) => managers.run(manager, work));
    const transaction = (work) => aroundTransaction(() => (open() ? work() : on(source, work)));
    return {
      ...typeOrmTable(() => open() ?? source.manager),
      Transactional: decoratorOf(transaction),
      transaction,
      requiresNew: (work) => aroundTransaction(() => on(source, work), { join: false }),
      savepoint: (work) => aroundTransaction(() => on(open(), work)),
      stop: () => source.destroy(),
    };
  },
};
