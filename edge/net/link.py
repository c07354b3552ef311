"""One MQTT connection, kept up by its own thread.

Every attempt gets a new paho client, so nothing waits in paho's queue, where a crash would lose it and a retry would
double it. MQTT 5 is tried first, because only there does a broker admit that it threw a message away.
"""

import socket
import ssl
from contextlib import suppress
from select import select
from time import monotonic
from typing import Any, NamedTuple

from paho.mqtt.client import MQTT_LOG_ERR, Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge.config.section import Endpoint
from edge.net.address import parse_address, password_variable, read_password
from edge.net.retry import Reconnecting, Refused
from edge.net.tls import explain_alert, explain_verification, listen_for_alert, make_context
from edge.text import warn

PORTS = {"mqtt": 1883, "mqtts": 8883}
KEEPALIVE = 30
LARGEST_PACKET = 1 << 20  # an MQTT 5 broker keeps larger ones from us
_ANSWER_SECONDS = {MQTTv5: 3, MQTTv311: 20}  # some older brokers meet MQTT 5 with silence
_NO_ANSWER = "the server does not answer as an MQTT broker"
_WRONG_VERSION, _WRONG_PASSWORD, _NOT_AUTHORIZED, _TAKEN_OVER = 132, 134, 135, 142


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Link(Reconnecting):
    """Subclasses fill in the hooks, which all run on the link's thread."""

    will: tuple[str, bytes] | None = None
    session_seconds = 0  # how long the broker keeps our subscriptions, and their messages, while we are away

    def __init__(self, endpoint: Endpoint, role: str, client_id: str) -> None:
        self.address = parse_address(endpoint, role, PORTS)
        super().__init__(f"the {role} {self.address}")
        self.version: str | None = None  # of MQTT, on the latest connection
        self._role, self._client_id = role, client_id
        self._password = read_password(endpoint, role, self.address)
        self._tls = make_context(endpoint, role, self.address)
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._reason: ReasonCode | None = None  # of the broker's CONNACK or DISCONNECT
        self._socket_error = ""
        self._unanswered = 0  # subscriptions; the link counts as connected once they are all in place

    def on_connect(self, client: Client) -> None:
        """The broker has let us in."""

    def on_disconnect(self) -> None:
        """The connection has ended, and whatever was published meanwhile will never come."""

    def on_message(self, message: Message) -> None:
        """A message for one of our subscriptions."""

    def on_published(self, reason: ReasonCode, mid: int) -> None:
        """The broker has answered a publication."""

    def on_turn(self, client: Client) -> float:
        """Do what is due, and return the seconds until more is."""
        return 1.0

    def may_cancel_will(self) -> bool:
        """Whether to leave with a DISCONNECT. If not, the broker publishes the will."""
        return True

    def subscribe(self, client: Client, topic: str, *, mark_retained: bool = False, qos: int = 1) -> None:
        """With `mark_retained`, MQTT 5 flags a retained message even when it is passed on at once."""
        self._unanswered += 1
        if client.protocol == MQTTv5:
            client.subscribe(topic, options=SubscribeOptions(qos=qos, retainAsPublished=mark_retained))
        else:
            client.subscribe(topic, qos=qos)

    def wake(self) -> None:
        """Have `on_turn` called soon. For any thread."""
        with suppress(OSError):
            self._ringer.send(b"\0")

    def stop(self) -> None:
        self.stopping.set()
        self.wake()
        super().stop()
        self._bell.close()
        self._ringer.close()

    def session(self) -> None:
        self._converse(MQTTv5)
        wrong_version = self._reason is None or self._reason.value == _WRONG_VERSION
        if wrong_version and not self.connected and not self.stopping.is_set():
            self._converse(MQTTv311)
        if not self.stopping.is_set():
            raise self._failure()

    def _converse(self, protocol: MQTTProtocolVersion) -> None:
        self._reason, self._socket_error, self._unanswered = None, "", 0
        client = self._new_client(protocol)
        options: dict[str, Any] = {}
        if protocol == MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = LARGEST_PACKET
            if self.session_seconds:
                properties.SessionExpiryInterval = self.session_seconds
            options = {"properties": properties, "clean_start": not self.session_seconds}
        try:
            client.connect(self.address.host, self.address.port, KEEPALIVE, **options)
            self._exchange(client)
        except ssl.SSLCertVerificationError as error:
            raise Refused(explain_verification(error, self._role)) from None
        except (ssl.SSLError, ConnectionResetError) as error:
            self._socket_error = str(error)
        finally:
            if connection := client.socket():
                connection.close()
            if self.connected:
                self.on_disconnect()

    def _exchange(self, client: Client) -> None:
        deadline = monotonic() + _ANSWER_SECONDS[client.protocol]
        while (connection := client.socket()) and not self.stopping.is_set():
            if not self.connected and monotonic() > deadline + 20 * self._unanswered:
                self._socket_error = _NO_ANSWER
                return
            wait = min(max(self.on_turn(client), 0.0), 1.0) if self.connected else 1.0
            if not client.socket():
                return
            decrypted = isinstance(connection, ssl.SSLSocket) and connection.pending() > 0
            writing = [connection] if client.want_write() else []
            readable, writable, _ = select([connection, self._bell], writing, [], 0 if decrypted else wait)
            if self._bell in readable:
                self._bell.recv(4096)
            if decrypted or connection in readable:
                client.loop_read()
            if writable:
                client.loop_write()
            client.loop_misc()
        if self.may_cancel_will():
            client.disconnect()

    def _new_client(self, protocol: MQTTProtocolVersion) -> Client:
        clean = None if protocol == MQTTv5 else not self.session_seconds
        client = Client(
            CallbackAPIVersion.VERSION2, self._client_id, clean, protocol=protocol, reconnect_on_failure=False
        )
        if self.address.username:
            client.username_pw_set(self.address.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.will:
            client.will_set(*self.will, qos=1, retain=True)
        client.on_log = self._logged
        client.on_connect = self._answered
        client.on_disconnect = self._dropped
        client.on_subscribe = self._subscribed
        client.on_message = self._received
        client.on_publish = lambda _client, _data, mid, reason, _properties: self.on_published(reason, mid)
        return client

    def _received(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self.on_message(Message(message.topic, bytes(message.payload), message.retain))

    def _logged(self, _client: Client, _data: Any, level: int, message: str) -> None:
        if level == MQTT_LOG_ERR:  # under TLS 1.3, the only place where paho shows that our certificate was refused
            self._socket_error = message

    def _answered(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self._reason = reason
            return
        client.on_log = None
        self.version = "5.0" if client.protocol == MQTTv5 else "3.1.1"
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.on_connect(client)
        if not self._unanswered:
            self.established()

    def _dropped(self, _client: Client, _data: Any, flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._reason = reason

    def _subscribed(self, _client: Client, _data: Any, _mid: int, reasons: list[ReasonCode], _properties: Any) -> None:
        self._unanswered -= 1
        if not self._unanswered:
            self.established()
        if any(reason.is_failure for reason in reasons):
            self.problem = f"{self.name} refuses the subscription. Check its ACL"
            warn(f"{self.problem}.")

    def _failure(self) -> Exception:
        role, code = self._role, self._reason.value if self._reason else None
        if code == _TAKEN_OVER:
            return ConnectionError("another agent connected with the same device id. Give each its own --device")
        if self.connected:
            return ConnectionError("the connection was lost")
        if code in (_WRONG_PASSWORD, _NOT_AUTHORIZED):
            wrong = "wrong user name or password" if self.address.username else "a user name and password are required"
            return Refused(f"{wrong}. Check {role}.username, and {role}.password_file or {password_variable(role)}")
        if self._reason:
            return ConnectionError(f"the connection was refused ({self._reason})")
        if self._socket_error == _NO_ANSWER:
            return TimeoutError(_NO_ANSWER)
        if self._tls:
            alert = explain_alert(self._socket_error, role)
            if alert := alert or explain_alert(listen_for_alert(self._tls, self.address), role):
                return Refused(alert)
            return ConnectionError(
                "the TLS handshake failed. Check that the port is for TLS, and the client certificate"
            )
        return ConnectionError("the server hung up. If this port is for TLS, use mqtts://")
