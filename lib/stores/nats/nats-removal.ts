import type { Session } from './nats-client.js';

/** Frees a record's storage, and needs no room to do so. False if it is no longer at `revision`. */
export async function erase(session: Session, id: string, revision: number): Promise<boolean> {
  const { kv, manager, bucket } = session;
  const stream = `KV_${bucket}`;
  if (!session.needsPurge) {
    try {
      return await manager.streams.deleteMessage(stream, revision, false);
    } catch {
      // The message has been replaced, or this user may only purge.
    }
  }
  if ((await kv.get(id))?.revision !== revision) return false;
  session.notePurge();
  // Purging below a sequence number spares a write that has come since.
  const filter = `$KV.${bucket}.${id}`;
  return (await manager.streams.purge(stream, { filter, seq: revision + 1 })).purged > 0;
}
