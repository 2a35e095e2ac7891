/** Carries notices between the nodes of a cache. */
export interface Backplane {
  readonly name: string;
  /** Subscribes one node to the messages of its namespace, without waiting. */
  open(subscriber: BackplaneSubscriber): BackplaneConnection;
}

export interface BackplaneSubscriber {
  readonly namespace: string;
  /** Call it with each message on the channel, in the order of their arrival. */
  onMessage(message: string): void;
  /**
   * For a message that the store has sent to this node alone.
   * @internal
   */
  onOwnMessage?(message: string): void;
  /** Call it whenever messages may have been lost, as when the connection drops. */
  onGap(): void;
}

export interface BackplaneConnection {
  /** Sends to every subscriber of the namespace. The sender may hear it too. */
  publish(message: string): Promise<void>;
  /**
   * The heartbeat. Resolves once all that was published before the call has been passed to
   * `onMessage` or reported to `onGap`: usually, when a message sent to oneself has arrived.
   * It is called again only when the last call has settled or timed out.
   */
  echo(): Promise<void>;
  /** Ends the subscription, and frees the connection. */
  close(): void | Promise<void>;
  /**
   * A way to one node alone, where the backplane has one. `address` is this node's own.
   * @internal
   */
  readonly direct?: {
    readonly address: string;
    send(address: string, message: string): Promise<void>;
  };
}
