//! An HTTP server that records the webhooks it receives, and responds as the test chooses.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode};

use super::*;

/// Chooses the status and the body of the response to a webhook's body.
type Responder = Box<dyn FnMut(&Value) -> (u16, Value) + Send>;

#[derive(Clone)]
pub struct ReceivedWebhook {
    pub headers: HeaderMap,
    /// The body exactly as it was sent and signed.
    pub raw: String,
    pub body: Value,
}

impl ReceivedWebhook {
    /// Checks the signature with the Standard Webhooks reference library.
    pub fn is_signed_with(&self, secret: &str) -> bool {
        standardwebhooks::Webhook::new(secret)
            .unwrap()
            .verify(self.raw.as_bytes(), &self.headers)
            .is_ok()
    }
}

#[derive(Clone)]
pub struct WebhookReceiver {
    pub url: String,
    received: Arc<Mutex<Vec<ReceivedWebhook>>>,
    responder: Arc<Mutex<Responder>>,
}

impl WebhookReceiver {
    /// Starts a receiver that responds with 200.
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let responder: Responder = Box::new(|_| (200, json!({})));
        let receiver =
            Self { url, received: Arc::default(), responder: Arc::new(Mutex::new(responder)) };
        let shared = receiver.clone();
        let handler = async move |headers: HeaderMap, raw: String| {
            let body: Value = raw.parse().unwrap();
            let (status, answer) = shared.responder.lock().unwrap()(&body);
            shared.received.lock().unwrap().push(ReceivedWebhook { headers, raw, body });
            (StatusCode::from_u16(status).unwrap(), answer.to_string())
        };
        tokio::spawn(axum::serve(listener, Router::new().fallback(handler)).into_future());
        receiver
    }

    pub fn respond_with(&self, responder: impl FnMut(&Value) -> (u16, Value) + Send + 'static) {
        *self.responder.lock().unwrap() = Box::new(responder);
    }

    pub fn all(&self) -> Vec<ReceivedWebhook> {
        self.received.lock().unwrap().clone()
    }

    /// The webhooks whose event type starts with `prefix`.
    pub fn of_type(&self, prefix: &str) -> Vec<ReceivedWebhook> {
        self.all()
            .into_iter()
            .filter(|received| text(&received.body["type"]).starts_with(prefix))
            .collect()
    }

    /// Waits until at least `count` webhooks have a type that starts with `prefix`.
    pub async fn wait_for(&self, prefix: &str, count: usize) -> Vec<ReceivedWebhook> {
        eventually(prefix, async || Some(self.of_type(prefix)).filter(|all| all.len() >= count))
            .await
    }
}
