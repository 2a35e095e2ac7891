import {
  mkdir,
  opendir,
  readdir,
  readFile,
  rename,
  rm,
  rmdir,
  stat,
  unlink,
  writeFile,
} from 'node:fs/promises';
import { join } from 'node:path';
import { StoreRefusal } from '../../protocol/ports.js';
import type { Clock } from '../../support/clock.js';
import { ignore } from '../../support/errors.js';
import { randomId } from '../../support/ids.js';
import { Timers } from '../../support/timers.js';
import {
  StoreFullError,
  type NewRecord,
  type RecordBackend,
  type StoredRecord,
} from '../records/backend.js';

const POINTER = /^[0-9a-f]+_(\d+|Infinity)$/;
/** Older than this, a file that no pointer names was left by a writer that died. */
const ORPHAN_AGE = 60_000;
const OWNER_ONLY = { directory: 0o700, file: 0o600 };

/**
 * Records in a directory, with a compare-and-swap that takes no lock.
 *
 * `keys/<id>/` holds one empty file, the pointer, whose name is the record's revision and expiry.
 * `data/<id>_<revision>` holds the bytes. A writer finishes its data file first, then renames the
 * pointer that it read. Only one rename of a name can succeed, so that is the swap. A writer that
 * dies at any step leaves the old record or the new one, and nothing for others to wait on.
 */
export class FileBackend implements RecordBackend {
  private readonly keys: string;
  private readonly data: string;
  private readonly timers: Timers;
  private closed = false;

  constructor(
    directory: string,
    private readonly clock: Clock,
    sweepInterval: number,
  ) {
    this.keys = join(directory, 'keys');
    this.data = join(directory, 'data');
    this.timers = new Timers(clock);
    this.timers.repeat(sweepInterval, () => this.sweep().catch(ignore));
  }

  /** The host's clock is the only one that outlasts a process. */
  now(): number {
    return this.clock.wallTime();
  }

  async get(id: string): Promise<StoredRecord | undefined> {
    for (let revision = await this.pointerOf(id); revision !== undefined;) {
      const data = await readFile(this.dataPath(id, revision)).catch(unless('ENOENT'));
      if (data) return { data, revision };
      const current = await this.pointerOf(id);
      // The same pointer with no data: a power cut or a person removed the file.
      if (current === revision) return { data: new Uint8Array(0), revision };
      revision = current;
    }
    return undefined;
  }

  async swap(id: string, revision: unknown, record: NewRecord | undefined): Promise<boolean> {
    const old = revision as string | undefined;
    const swapped = record ? await this.put(id, old, record) : await this.remove(id, old!);
    if (swapped && old !== undefined) await unlink(this.dataPath(id, old)).catch(ignore);
    return swapped;
  }

  async *list(prefix: string): AsyncIterable<string> {
    for await (const id of this.namesIn(this.keys)) if (id.startsWith(prefix)) yield id;
  }

  close(): void {
    this.closed = true;
    this.timers.close();
  }

  private async put(id: string, old: string | undefined, record: NewRecord): Promise<boolean> {
    const expiry =
      record.expiresAt < Number.MAX_SAFE_INTEGER ? Math.ceil(record.expiresAt) : Infinity;
    const revision = `${randomId()}_${expiry}`;
    const path = this.dataPath(id, revision);
    let swapped = false;
    try {
      const write = (): Promise<void> => writeFile(path, record.data, { mode: OWNER_ONLY.file });
      await this.withDirectories(write);
      swapped = await (old === undefined
        ? this.create(id, revision)
        : this.repoint(id, old, revision));
      return swapped;
    } catch (error) {
      throw asRefusal(error as NodeJS.ErrnoException) ?? error;
    } finally {
      if (!swapped) await unlink(path).catch(ignore);
    }
  }

  private repoint(id: string, from: string, to: string): Promise<boolean> {
    return succeeds(rename(join(this.keys, id, from), join(this.keys, id, to)), 'ENOENT');
  }

  /** A directory can be renamed only onto a missing or empty one. */
  private async create(id: string, revision: string): Promise<boolean> {
    const staged = `${this.dataPath(id, revision)}.new`;
    let created = false;
    try {
      await mkdir(staged, { mode: OWNER_ONLY.directory });
      await writeFile(join(staged, revision), '');
      const move = (): Promise<void> => rename(staged, join(this.keys, id));
      created = await succeeds(this.withDirectories(move), 'ENOTEMPTY', 'EEXIST');
      return created;
    } finally {
      if (!created) await rm(staged, { recursive: true, force: true }).catch(ignore);
    }
  }

  private async remove(id: string, revision: string): Promise<boolean> {
    const removed = await succeeds(unlink(join(this.keys, id, revision)), 'ENOENT');
    await rmdir(join(this.keys, id)).catch(ignore);
    return removed;
  }

  private async pointerOf(id: string): Promise<string | undefined> {
    const names = (await readdir(join(this.keys, id)).catch(unless('ENOENT'))) ?? [];
    // A stray file passes for a record with no data, so that the next write takes its place.
    return names.find((name) => POINTER.test(name)) ?? names[0];
  }

  private dataPath(id: string, revision: string): string {
    return join(this.data, `${id}_${revision}`);
  }

  private async withDirectories(write: () => Promise<void>): Promise<void> {
    if (await succeeds(write(), 'ENOENT')) return;
    for (const path of [this.keys, this.data]) {
      await mkdir(path, { recursive: true, mode: OWNER_ONLY.directory });
    }
    await write();
  }

  private async *namesIn(directory: string): AsyncIterable<string> {
    for await (const { name } of (await opendir(directory).catch(unless('ENOENT'))) ?? []) {
      if (this.closed) return;
      // Whatever else is here is not ours to touch.
      if (/^v\d+\.[0-9a-f]{20}\./.test(name)) yield name;
    }
  }

  private async sweep(): Promise<void> {
    for await (const id of this.namesIn(this.keys)) {
      const revision = await this.pointerOf(id);
      if (revision === undefined) await rmdir(join(this.keys, id)).catch(ignore);
      else if (Number(POINTER.exec(revision)?.[1]) <= this.now())
        await this.swap(id, revision, undefined);
    }
    for await (const name of this.namesIn(this.data)) {
      const id = name.slice(0, name.indexOf('_'));
      if (name === `${id}_${await this.pointerOf(id)}`) continue;
      const path = join(this.data, name);
      const modified = (await stat(path).catch(unless('ENOENT')))?.mtimeMs ?? Infinity;
      if (modified < this.now() - ORPHAN_AGE) await rm(path, { recursive: true, force: true });
    }
  }
}

/** The message leaves out the file's name, so that the log has it once. */
function asRefusal(error: NodeJS.ErrnoException): StoreRefusal | undefined {
  const { code } = error;
  if (code === 'EFBIG')
    return new StoreRefusal(`the value is too large (${code})`, { cause: error });
  if (code !== 'ENOSPC' && code !== 'EDQUOT') return undefined;
  return new StoreFullError(`its disk is full (${code})`, { cause: error });
}

/** A rejection handler that turns the given error codes into undefined. */
function unless(...codes: string[]): (error: NodeJS.ErrnoException) => undefined {
  return (error) => {
    if (!codes.includes(error.code ?? '')) throw error;
    return undefined;
  };
}

async function succeeds(operation: Promise<void>, ...unlessCodes: string[]): Promise<boolean> {
  return (await operation.then(() => true, unless(...unlessCodes))) ?? false;
}
