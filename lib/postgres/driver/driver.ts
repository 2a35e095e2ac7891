// pg's `Client` and `Pool`, with every statement shown to the load that sent it. No prototype is patched.
import { AsyncResource } from 'node:async_hooks';
import type * as Pg from 'pg';
import { RequestScope } from '../../scopes/request.js';
import { NOTICE_CODE } from '../database/objects.js';
import { Observation } from './observation.js';
import type { PrismaWatch } from './prisma.js';
import { Session, type SessionHost } from './session.js';

type Callback = (error: Error | null | undefined, result?: unknown) => void;

interface Statement {
  text?: string;
  name?: string;
  values?: unknown[];
  callback?: Callback;
  submit?: unknown;
}

// prettier-ignore
const FIELDS = [
  'text', 'name', 'values', 'callback', 'rowMode', 'types', 'binary', 'rows', 'queryMode', 'portal',
  'query_timeout',
];

/** pg's overloads of `query` and `connect`, as one signature. */
type Untyped = (this: unknown, ...args: unknown[]) => never;

/** pg calls back in the context of whoever opened the socket or freed the connection. */
function inCallersContext<Args extends unknown[]>(
  callback: (...args: Args) => void,
): (...args: Args) => void {
  const caller = new AsyncResource('HybridCache');
  return (...args) => caller.runInAsyncScope(callback, undefined, ...args);
}

/** A copy, since pg writes the callback into the object. It may have getters, as a tagged template's does. */
function statementOf(config: string | Statement, values: unknown): Statement {
  const statement: Statement = typeof config === 'string' ? { text: config } : { ...config };
  for (const field of typeof config === 'string' ? [] : FIELDS) {
    const value: unknown = Reflect.get(config as object, field);
    if (value !== undefined) Reflect.set(statement, field, value);
  }
  if (values && typeof values !== 'function') statement.values = values as unknown[];
  return statement;
}

function promised(start: (callback: Callback) => void): Promise<unknown> {
  return new Promise((resolve, reject) =>
    start((error, result) => (error ? reject(error) : resolve(result))),
  ).catch((error: unknown) => {
    // As pg does, so that the stack leads to the caller and not to the socket.
    Error.captureStackTrace(error as object);
    throw error;
  });
}

/** Passes an answer on after a wait, if there is one. */
function answer(wait: unknown, callback: Callback, ...outcome: Parameters<Callback>): void {
  if (wait instanceof Promise) void wait.then(() => process.nextTick(callback, ...outcome));
  else callback(...outcome);
}

const isStatement = (config: unknown): config is string | Statement =>
  typeof config === 'string' ||
  (typeof config === 'object' && !!config && typeof (config as Statement).submit !== 'function');

/** A statement of `pool.query`, whose commit is waited for only after its connection is back in the pool (G13). */
interface Pooled {
  settling?: Promise<unknown> | undefined;
}

const pooled = new WeakMap<object, Pooled>();

/** Shows a statement to its load. The result is to be called with its outcome, and may have to be waited for. */
function observe(
  observation: Observation,
  session: Session,
  statement: Statement,
): (error: unknown) => Promise<void> | void {
  const { text, values } = statement;
  const { version } = session;
  if (typeof text !== 'string') observation.refuse('it ran a prepared statement by its name alone');
  const readsTables = observation.noteStatement(text!, Array.isArray(values) ? values : []);
  // A pool may still be setting up a connection when the load has ended on another.
  if (readsTables) observation.running++;
  const end = (refusal: string | undefined): void => {
    if (readsTables) observation.running--;
    if (refusal) observation.refuse(refusal);
  };
  return (error) => {
    const refusal = error ? 'one of its statements failed' : session.claimTransaction(observation);
    if (refusal || !readsTables) return end(refusal);
    const mismatch = session.mismatchWith(observation.analyser.catalog, version);
    return mismatch instanceof Promise ? mismatch.then(end) : end(mismatch);
  };
}

type Listener = (...args: unknown[]) => void;

/** A `Query`, a cursor or a stream, which pg tells of each message from the server. */
interface Submittable {
  handleReadyForQuery?: Listener | undefined;
  /** A cursor's. It waits for the server by itself, and without a callback returns a promise. */
  close?: ((callback?: Listener) => Promise<unknown> | undefined) | undefined;
  /** The one that a stream reads. */
  cursor?: Submittable;
}

/** Delays the query's end until no node can serve what its commit has outdated (G12). */
function holdEnd(query: Submittable, session: Session): void {
  const held =
    (end: Listener): Listener =>
    (...args) =>
      session.settling
        ? void session.settling.then(() => process.nextTick(end, ...args))
        : end(...args);
  query.handleReadyForQuery &&= held(query.handleReadyForQuery.bind(query));
  const cursor = query.cursor ?? query;
  const close = cursor.close?.bind(cursor);
  if (!close) return;
  cursor.close = (callback) =>
    callback ? close(held(callback)) : close()?.finally(() => session.settling);
}

export function createDriver(pg: typeof Pg, host: SessionHost, prisma: PrismaWatch): typeof Pg {
  /* oxlint-disable typescript/unbound-method */
  const send = pg.Client.prototype.query as Untyped;
  const connect = pg.Pool.prototype.connect as Untyped;
  const sendPooled = pg.Pool.prototype.query as Untyped;
  /* oxlint-enable typescript/unbound-method */

  class Client extends pg.Client {
    readonly #session = new Session(host, this.connection, this.user, async (text) => {
      const types = { getTypeParser: () => String };
      const { rows } = await (send.call(this, {
        text,
        types,
        rowMode: 'array',
      }) as Promise<Pg.QueryArrayResult>);
      return rows[0][0] as string;
    });

    /** The triggers' messages are not passed on, since some libraries log every notice. */
    override emit(event: string | symbol, ...args: unknown[]): boolean {
      if (event === 'drain') this.#session.onDrain();
      const notice =
        event === 'notice' ? (args[0] as { code?: string; detail?: string }) : undefined;
      if (notice?.code !== NOTICE_CODE || !notice.detail) return super.emit(event, ...args);
      this.#session.onRecord(notice.detail);
      return true;
    }

    override query(...args: unknown[]): never {
      const [config, values] = args;
      if (!isStatement(config)) {
        Observation.current()?.refuse('it used a cursor or a stream');
        this.#session.onSend(String((config as Statement | undefined)?.text), config);
        if (config) holdEnd(config as Submittable, this.#session);
        return send.apply(this, args);
      }
      const statement = statementOf(config, values);
      const callback = args[2] || (typeof values === 'function' ? values : statement.callback);
      if (typeof callback === 'function')
        return this.#send(
          statement,
          inCallersContext(callback as Callback),
          pooled.get(config as object),
        ) as never;
      if (callback) return send.apply(this, args);
      return promised((done) => this.#send(statement, done)) as never;
    }

    #send(statement: Statement, callback: Callback, ofPool?: Pooled): undefined {
      const session = this.#session;
      const [observation, request] = [Observation.current(), RequestScope.current()];
      session.onSend(String(statement.text), statement);
      prisma.noteStatement(statement, observation);
      if (observation && observation.tracker !== host)
        observation.refuse("it used the driver of another tracker than its cache's");
      const onAnswer = observation && observe(observation, session, statement);
      statement.callback = (error, result) => {
        if (error) session.onError(error);
        session.onAnswer(statement);
        if (request) session.noteRequest(request);
        const checking = onAnswer?.(error);
        if (ofPool) ofPool.settling = session.takeSettling();
        // The caller learns of its commit only when no node can serve what it changed (G12).
        const waits = checking ?? session.settling;
        answer(waits && Promise.all([checking, session.settling]), callback, error, result);
      };
      return send.call(this, statement);
    }
  }

  class Pool extends pg.Pool {
    constructor(config?: Pg.PoolConfig) {
      super(config);
      // A `Client` in the options is the app's own choice. pg-pool keeps the class in this field.
      if (!config?.Client) Object.assign(this, { Client });
    }

    override query(...args: unknown[]): never {
      const [config, values] = args;
      const callback = typeof values === 'function' ? values : args[2];
      if (!isStatement(config) || (callback && typeof callback !== 'function'))
        return sendPooled.apply(this, args);
      const [statement, own] = [statementOf(config, values), {} as Pooled];
      pooled.set(statement, own);
      const run = (done: Callback): void =>
        sendPooled.call(this, statement, undefined, (...outcome: Parameters<Callback>) =>
          answer(own.settling, done, ...outcome),
        );
      return (callback ? run(callback as Callback) : promised(run)) as never;
    }

    override connect(callback?: unknown): never {
      const isCallback = typeof callback === 'function';
      return connect.call(this, isCallback ? inCallersContext(callback as Callback) : callback);
    }
  }

  // It leaves out `native`, which TypeORM would prefer, and which cannot be observed.
  return { ...pg, Client, Pool } as typeof Pg;
}
