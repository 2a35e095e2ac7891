import type { EventEmitter } from 'node:events';
import { systemClock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import { MAX_STATEMENT } from '../analyser/model.js';
import type { RequestScope } from '../../scopes/request.js';
import type { Catalog } from '../database/catalog.js';
import { parseRecord } from '../database/objects.js';
import { DATABASE_RUN } from '../database/sql.js';
import { RowSet } from '../rows.js';
import type { Observation } from './observation.js';

/** What one connection has written, and has not invalidated yet. */
export class Writes {
  readonly rows = new RowSet(1000);
  /** Some of the outbox's records of it. */
  records: string[] = [];
  mayChangeSchema = false;
  /** It has committed a prepared transaction, whose rows it was not told of. */
  hasUnknownRows = false;
  /** A function or a trigger may have written rows that only the outbox tells of. */
  mayHaveUntoldRows = false;
}

/** What a session needs of its tracker. */
export interface SessionHost {
  readonly catalog: Catalog | undefined;
  /** Whether the statement may write without its connection being told. */
  mayGoUntold(sql: string, login: string | undefined): boolean;
  /** It never rejects. */
  invalidate(writes: Writes): Promise<unknown>;
}

/** The commands that change neither the schema nor the session, by the tag that the server answers with. */
const PLAIN_COMMAND =
  /^(SELECT|INSERT|UPDATE|DELETE|MERGE|COPY|TRUNCATE|BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|PREPARE|DEALLOCATE|DECLARE|FETCH|MOVE|CLOSE|SHOW|EXPLAIN|LOCK|LISTEN|UNLISTEN|NOTIFY|VACUUM|ANALYZE|REFRESH)\b/;
const SESSION_COMMAND = /^(SET|RESET|DISCARD)\b/;
const SETS_ROLE =
  /(^|;)\s*set\s+((local|session)\s+)?(role|authorization)\b|set_config\s*\(\s*'role'/i;

const EARLIER_TRANSACTION =
  'it ran in a transaction that began before it. Outside a request, hits are served in such a transaction, ' +
  'which can lose updates. Wrap it in aroundTransaction()';

/** In the order of `mismatchWith`. A temporary table hides any other of its name. */
const IDENTITY = `SELECT json_build_array(
  ${DATABASE_RUN}, pg_is_in_recovery(), current_user, current_schemas(false),
  CASE WHEN pg_my_temp_schema() = 0 THEN '{}'
    ELSE ARRAY(SELECT relname::text FROM pg_class WHERE relnamespace = pg_my_temp_schema()) END,
  pg_backend_pid())::text`;

/** Behind a pooler, a connection can lead to another server at any time. */
const POOLED_IDENTITY_LASTS = 1000;

type Identity = [
  run: string,
  isReplica: boolean,
  role: string,
  path: string[],
  temporary: string[],
  backend: number,
];

/** One connection of the app's: its transaction, its writes, and whether it sees what the tracker sees. */
export class Session {
  /** Rises with each statement that may have changed the role, the search path or the temporary tables. */
  version = 0;
  /** The invalidations under way. No answer is passed on before they have ended. */
  settling: Promise<unknown> | undefined;
  private writes: Writes | undefined;
  /** The statements that may write untold, and have not been answered. */
  private readonly untold = new Set<unknown>();
  private lastCommand = '';
  private isInTransaction = false;
  private wasInTransaction = false;
  /** The load that began the open transaction. */
  private owner: Observation | undefined;
  /** The requests that have used the open transaction. */
  private readonly requests = new Set<RequestScope>();
  /** A rollback or the transaction's end may undo the change. */
  private hasChangedInTransaction = false;
  /** The server's process, as the login gave it. A pooler makes one up. */
  private backend = 0;
  private identity: Identity | undefined;
  /** The catalog under which the identity was asked for, and until when it holds. */
  private askedUnder: Catalog | undefined;
  private identityUntil = Infinity;

  constructor(
    private readonly host: SessionHost,
    connection: EventEmitter,
    /** The role that it logged in as. Undefined once it may have set another. */
    private login: string | undefined,
    private readonly queryText: (sql: string) => Promise<string>,
  ) {
    connection.on(
      'backendKeyData',
      ({ processID }: { processID: number }) => (this.backend = processID),
    );
    // These listeners come before pg's own, which answer the caller.
    connection.on('end', () => this.leaveRequests());
    connection.on('commandComplete', ({ text }: { text: string }) => this.onCommand(text));
    connection.on('readyForQuery', ({ status }: { status: string }) =>
      this.onReady(status !== 'I'),
    );
  }

  /** A trigger has told of a write. */
  onRecord(record: string): void {
    const writes = (this.writes ??= new Writes());
    writes.rows.add(...parseRecord(record));
    if (writes.records.length < 100) writes.records.push(record);
  }

  /** A `SELECT` can change the session too, through a function or by making a temporary table. */
  onSend(sql: string, statement: unknown): void {
    if (SETS_ROLE.test(sql)) this.login = undefined;
    if (this.host.mayGoUntold(sql, this.login)) this.untold.add(statement);
    if (!this.identity && !this.host.catalog) return;
    const isUnread = sql.length > MAX_STATEMENT;
    if (
      isUnread ||
      /\b(set_config|temp|temporary|pg_temp)\b/i.test(sql) ||
      this.callsOwnFunction(sql)
    )
      this.noteChange();
  }

  /** A statement has been answered. Call it after `onError`. */
  onAnswer(statement: unknown): void {
    this.untold.delete(statement);
  }

  /** Every statement has been answered, and so has any cursor or stream. */
  onDrain(): void {
    this.untold.clear();
  }

  /** A statement has failed. Outside a transaction, or with no word from the server, some of it may be committed. */
  onError(error: unknown): void {
    this.noteUntold();
    const isRolledBack =
      this.isInTransaction && (error as { severity?: string }).severity === 'ERROR';
    if (!this.writes || isRolledBack) return;
    this.writes.records = [];
    this.invalidate(this.writes);
  }

  /** Hands over the wait for the invalidations under way, so that the connection's next user has none. */
  takeSettling(): Promise<unknown> | undefined {
    const { settling } = this;
    this.settling = undefined;
    return settling;
  }

  /** Call it as a request's statement is answered. */
  noteRequest(request: RequestScope): void {
    if (!this.isInTransaction) return;
    this.requests.add(request);
    request.transactions.add(this);
  }

  /** Call it as a load's statement is answered. Says why its transaction may see other rows than a new one. */
  claimTransaction(observation: Observation): string | undefined {
    if (this.isInTransaction && !this.wasInTransaction) {
      this.owner = observation;
      observation.transactions++;
    }
    if (this.wasInTransaction && this.owner !== observation) return EARLIER_TRANSACTION;
    return this.writes ? 'it ran in a transaction that has written' : undefined;
  }

  /** Why a statement that was sent at `version` may have read other tables than the catalog's. */
  mismatchWith(
    catalog: Catalog,
    version: number,
  ): string | undefined | Promise<string | undefined> {
    const compare = (identity: Identity | undefined): string | undefined =>
      identity ? differenceOf(identity, catalog) : 'its session changed while it ran';
    if (version !== this.version) return compare(undefined);
    if (this.identity && this.stillHolds(this.identity, catalog)) return compare(this.identity);
    return this.queryText(IDENTITY)
      .then((json) => {
        if (version !== this.version) return undefined;
        const identity = JSON.parse(json) as Identity;
        if (!this.hasChangedInTransaction) this.remember(identity, catalog);
        return identity;
      })
      .catch(ignore)
      .then(compare);
  }

  /** A connection that has led to another server's replica may lead there again. */
  private stillHolds([run, isReplica]: Identity, catalog: Catalog): boolean {
    if (isReplica && run !== catalog.facts.run) return true;
    return this.askedUnder === catalog && systemClock.now() < this.identityUntil;
  }

  private remember(identity: Identity, catalog: Catalog): void {
    const [, isReplica, , , , backend] = identity;
    // What it has read since it was last asked may have come from that replica.
    if (isReplica && this.identity?.[1] === false)
      this.invalidate(Object.assign(new Writes(), { hasUnknownRows: true }));
    [this.identity, this.askedUnder] = [identity, catalog];
    const isPooled = backend !== this.backend;
    this.identityUntil = isPooled ? systemClock.now() + POOLED_IDENTITY_LASTS : Infinity;
  }

  private callsOwnFunction(sql: string): boolean {
    const functions = this.host.catalog?.functions;
    if (!functions) return true;
    if (functions.size === 0) return false;
    for (const [, quoted, plain] of sql.matchAll(/(?:"([^"]+)"|\b(\w+))\s*\(/g))
      if (functions.has(quoted ?? plain.toLowerCase())) return true;
    return false;
  }

  private noteChange(): void {
    this.version++;
    this.identity = undefined;
    this.hasChangedInTransaction = true;
  }

  private noteUntold(): void {
    if (this.untold.size > 0) (this.writes ??= new Writes()).mayHaveUntoldRows = true;
  }

  private onCommand(tag: string): void {
    this.noteUntold();
    this.lastCommand = tag;
    // `COMMIT AND CHAIN` leaves the connection in a transaction.
    if (tag === 'COMMIT') return this.endTransaction();
    if (tag === 'PREPARE TRANSACTION') this.writes = undefined;
    if (tag === 'COMMIT PREPARED') (this.writes ??= new Writes()).hasUnknownRows = true;
    if (PLAIN_COMMAND.test(tag)) return;
    this.noteChange();
    if (!SESSION_COMMAND.test(tag)) (this.writes ??= new Writes()).mayChangeSchema = true;
  }

  private onReady(isInTransaction: boolean): void {
    this.wasInTransaction = this.isInTransaction;
    this.isInTransaction = isInTransaction;
    if (!this.wasInTransaction) this.owner = undefined;
    if (!isInTransaction) {
      if (this.lastCommand === 'ROLLBACK') this.writes = undefined;
      this.hasChangedInTransaction = false;
      this.endTransaction();
      this.leaveRequests();
    }
    this.lastCommand = '';
  }

  private leaveRequests(): void {
    for (const request of this.requests) request.transactions.delete(this);
    this.requests.clear();
  }

  private endTransaction(): void {
    if (this.writes) this.invalidate(this.writes);
    this.writes = undefined;
  }

  private invalidate(writes: Writes): void {
    const settling: Promise<unknown> = Promise.all([
      this.settling,
      this.host.invalidate(writes),
    ]).then(() => this.settling === settling && (this.settling = undefined));
    this.settling = settling;
  }
}

function differenceOf(
  [run, isReplica, role, path, temporary]: Identity,
  catalog: Catalog,
): string | undefined {
  const { facts } = catalog;
  if (isReplica) return 'it read from a replica, which may be behind';
  if (run !== facts.run) return "it read from another database than the tracker's `connection`";
  if (role !== facts.role) return "its session has another role than the tracker's `connection`";
  if (JSON.stringify(path) !== JSON.stringify(facts.searchPath))
    return "its session has another search path than the tracker's `connection`";
  const hiding = temporary.find((name) => catalog.find(undefined, name));
  return hiding && `its session has a temporary table that hides ${hiding}`;
}
